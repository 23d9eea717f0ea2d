# One image for the scheduler, the workers and the driver. From the top of the repository:
#   docker build --file deploy/kubernetes/Dockerfile --tag dask-rare:0.1.0 .
FROM python:3.12-slim

COPY pyproject.toml README.md /src/
COPY dask_rare /src/dask_rare
# Add the packages that your model imports. Bokeh draws the dashboard.
RUN pip install --no-cache-dir "/src[s3]" bokeh

WORKDIR /app
COPY deploy/model.py /app/
ENV HOME=/tmp
USER 1000:1000
