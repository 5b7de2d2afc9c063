"""What every other folder builds on. It knows nothing of plants or sets.

Import from its modules by name: `errors`, `checks`, `immutable`, `text`, `tolerances`, `limits`,
`linalg`, `least_distance` (the QP adapter), `progress`, `files`, `search` (the tuner) and
`closed_loop`.
"""
