"""Run a peer that is written in R."""

import shutil
import subprocess
from pathlib import Path


class NoR(Exception):
    """R or one of its packages is missing, or the script failed. The message is a sentence for the results page."""


def run_r(script: str, folder: Path, *arguments: object) -> list[str]:
    """Run a script with some arguments, and give the words that it prints."""
    if shutil.which("Rscript") is None:
        raise NoR("R was not found, so its fit was skipped. Install R, with the packages survival and flexsurv.")
    path = folder / "peer.R"
    path.write_text(script)
    done = subprocess.run(["Rscript", path, *map(str, arguments)], capture_output=True, text=True, check=False)
    if done.returncode:
        raise NoR(f"R's fit was skipped, since R stopped with: {' '.join(done.stderr.split())}")
    return done.stdout.split()
