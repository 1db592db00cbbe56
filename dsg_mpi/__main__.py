import sys

from dsg_mpi.app.cli.main import main

sys.exit(main())
