from symcal.cli import main

raise SystemExit(main())
