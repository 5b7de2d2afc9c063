"""`NonlinearMPC`: a nonlinear prediction, linearised anew at every step."""
