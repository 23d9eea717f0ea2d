from dask_rare.cli.commands import main

if __name__ == "__main__":
    main(prog_name="dask-rare")
