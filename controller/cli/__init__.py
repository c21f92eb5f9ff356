"""The `wdpc` command line. `main.py` lists the commands, and each other module holds a group of them or helps one."""
