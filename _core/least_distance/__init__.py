"""The solver of QPs, which uses DAQP, and slower methods for the cases in which DAQP fails.

The problems have the least-distance form: find the vector z that minimises ‖z‖² subject to lower ≤
Mz ≤ upper. Each row of the matrix M is one constraint.
"""

from .problem import NO_BOUND as NO_BOUND, Signs as Signs
from .solver import LeastDistance as LeastDistance, nearest_in as nearest_in
