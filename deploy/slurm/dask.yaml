# What one worker job asks of SLURM. Edit this for your site.
jobqueue:
  slurm:
    cores: 8
    processes: 8 # as many as cores: single-threaded workers suit any model
    memory: 16GiB
    walltime: "04:00:00"
    queue: null # the partition
    account: null
    interface: null # a network that every node is on, such as ib0
    job-script-prologue: [] # shell lines, such as "module load solver"
    log-directory: logs
    shared-temp-directory: logs # where the workers find their TLS key while the driver runs
    # TLS does not cover these web servers, so they are kept off the network.
    scheduler-options: {dashboard_address: "127.0.0.1:0"}
    worker-extra-args: [--dashboard-address, "127.0.0.1:0"]

distributed:
  scheduler:
    worker-ttl: null # a call that holds the GIL stops a healthy worker's heartbeats
  worker:
    memory: {pause: false} # a worker whose model leaks is restarted, not paused for ever
  nanny:
    pre-spawn-environ: # let workers reuse the memory that they free
      MALLOC_TRIM_THRESHOLD_: 1073741824
      MALLOC_MMAP_THRESHOLD_: 33554432
