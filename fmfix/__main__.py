from fmfix.cli import main

raise SystemExit(main())
