"""The helpers that every other folder builds on. They import nothing from those folders.

Import from the modules by name: `errors`, `checks`, `immutable`, `text`, `tolerances`, `limits`,
`linalg`, `lqr`, `least_distance` (the QP solver), `machine` (cores, threads and memory),
`progress`, `files`, `search` (the search that tunes controllers) and `closed_loop`.
"""
