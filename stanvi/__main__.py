from stanvi.cli import main

raise SystemExit(main())
