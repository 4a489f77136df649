"""The command line: arguments in, messages out. Nothing heavy is imported until a command runs."""

import atexit
import gc
import os
import sys
from collections.abc import Callable, Sequence

from cyclopts import App, CycloptsError, Parameter

from torchmsvar import __version__
from torchmsvar.cli import assessing, demo, fitting, forecasting, records, serving
from torchmsvar.cli.messages import route_messages, say
from torchmsvar.core.errors import StoppedError, TorchmsvarError, without_keys

app = App(
    name="torchmsvar",
    version=__version__,
    help_format="plaintext",
    default_parameter=Parameter(negative=()),
    result_action="return_none",
    help="Forecast when each bus will reach every stop ahead, and how full it will be.\n\nStart with: torchmsvar demo",
)
_COMMANDS: tuple[Callable[..., None], ...] = (
    demo.demo,
    records.inspect,
    records.visits,
    fitting.fit,
    forecasting.forecast,
    serving.serve,
    serving.export,
    serving.backup,
    assessing.evaluate,
    assessing.compare,
    assessing.report,
    records.impute,
    records.simulate,
)
for _rank, _command in enumerate(_COMMANDS):
    app.command(_command, sort_key=_rank)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 1 for bad input, 2 for bad usage, 128 + n for signal n."""
    if arguments is None:
        # The process is ours. Importing torch leaves many objects and little garbage, and a second goes on looking.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    try:
        with route_messages():
            app(arguments, exit_on_error=False, print_error=False)
            sys.stdout.flush()
    except CycloptsError as error:
        say(without_keys(f"Error: {error} See --help."))
        return 2
    except TorchmsvarError as error:
        say(without_keys(f"Error: {error}"))
        return 128 + error.signal if isinstance(error, StoppedError) else 1
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
