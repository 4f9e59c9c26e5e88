"""`python -m wgstokes FILE`."""

import signal

from wgstokes.command.main import main

signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # PETSc would report `| head` as a crash
raise SystemExit(main())
