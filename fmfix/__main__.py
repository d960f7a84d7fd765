import sys

from fmfix import refuse_shadows

try:
    refuse_shadows()
except ImportError as error:
    print(error, file=sys.stderr)
    raise SystemExit(2) from None
else:
    from fmfix.cli import main

    raise SystemExit(main())
