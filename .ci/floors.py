"""Print the lowest versions that pyproject.toml allows, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = (line for name in project["optional-dependencies"].values() for line in name)
for line in [*project["dependencies"], *extras]:
    if floor := re.match(r"([\w-]+)>=([\d.]+)", line):
        print(f"{floor[1]}=={floor[2]}")
