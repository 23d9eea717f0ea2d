# For the Dask Kubernetes operator. Set the image and the bucket, and make the secret `dask-rare-s3`.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dask-rare # also in the service's selector, below
spec:
  job:
    spec:
      # A driver that dies is started again, and resumes. So is one whose model is broken, until
      # the deadline fails the job and the operator removes its cluster.
      restartPolicy: OnFailure
      activeDeadlineSeconds: 86400
      automountServiceAccountToken: false
      containers:
        - name: driver
          image: &image dask-rare:0.1.0
          args:
            - dask-rare
            - run
            - model.py:event
            - --rel-error=0.01
            - --checkpoint=s3://my-bucket/dask-rare.zarr
            - --scheduler=$(DASK_SCHEDULER_ADDRESS) # set by the operator
            - --connect-timeout=600 # the scheduler's pod may start later than this one
            - --progress
            - --json
          envFrom: &credentials
            - secretRef: {name: dask-rare-s3}
          securityContext: &unprivileged
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          resources:
            requests: {cpu: "1", memory: 1Gi}

  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          automountServiceAccountToken: false
          containers:
            - name: worker
              image: *image
              args: [dask, worker, --name=$(DASK_WORKER_NAME), --nthreads=1]
              env: # let workers reuse the memory that they free
                - {name: MALLOC_TRIM_THRESHOLD_, value: "1073741824"}
                - {name: MALLOC_MMAP_THRESHOLD_, value: "33554432"}
                # A worker whose model leaks is restarted, not paused for ever.
                - {name: DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE, value: "False"}
              envFrom: *credentials # workers write their own blocks
              securityContext: *unprivileged
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}

      scheduler:
        spec:
          automountServiceAccountToken: false
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler]
              env: # a call that holds the GIL stops a healthy worker's heartbeats
                - {name: DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL, value: "None"}
              ports:
                - {name: tcp-comm, containerPort: 8786}
                - {name: http-dashboard, containerPort: 8787}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
                timeoutSeconds: 10
              securityContext: *unprivileged
              resources:
                requests: {cpu: "1", memory: 2Gi}
        service:
          type: ClusterIP # never expose it: whoever reaches a scheduler can run code on it
          selector:
            dask.org/cluster-name: dask-rare
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
