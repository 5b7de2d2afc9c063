"""Reading TOML, JSON and MATLAB files, and writing files safely."""

from .formats import json_safe as json_safe, read_table as read_table
from .writing import (
    atomic_write as atomic_write,
    atomic_write_together as atomic_write_together,
    lock_folder as lock_folder,
    write_text as write_text,
)
