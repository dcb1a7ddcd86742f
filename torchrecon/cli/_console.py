"""What the commands show. Commentary goes to standard error, which leaves the output to results."""

import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from tqdm import tqdm

from torchrecon.io._write import atomically, check_destination

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".pdf", ".svg")
INTERRUPTED = 130  # the shell's status for Ctrl-C


def say(*lines: str) -> None:
    for line in lines:
        tqdm.write(line, file=sys.stderr)


def check_picture_path(path: Path, force: bool) -> None:
    if path.suffix.lower() not in _PICTURES:
        raise ValueError(f"cannot draw {path}: the name must end in {', '.join(_PICTURES)}")
    check_destination(path, force)


def save_picture(figure: "Figure", path: Path, force: bool) -> None:
    with atomically(path, force) as draft:
        figure.savefig(draft)


class PlainErrors(click.Group):
    """Shows bad input and warnings as one line each, with no traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, ImportError) as error:
                text = str(error)
                if isinstance(error, OSError) and error.filename:
                    text = f"{error.filename}: {error.strerror}"
                raise click.ClickException(" ".join(text.splitlines())) from error
            except MemoryError as error:
                raise click.ClickException("out of memory: lower --memory, or use --bin") from error
            except KeyboardInterrupt:
                say("Interrupted.")
                ctx.exit(INTERRUPTED)
