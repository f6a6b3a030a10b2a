# docker build -t scd-dl .
# docker run --rm --gpus all -v "$PWD:/data" --user "$(id -u)" scd-dl demo     (leave out --gpus for the CPU)
FROM python:3.11-slim

# PyPI's torch brings its own CUDA libraries; the NVIDIA container runtime adds the driver.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    PIP_NO_CACHE_DIR=1 \
    HOME=/tmp \
    USER=researcher \
    SCD_DL_CACHE=/data/.cache/scd_dl

COPY . /src
RUN pip install --constraint /src/constraints.txt "/src[hdf5,onnx,parquet,timm]" && rm -r /src \
    && useradd --uid 1000 researcher && install -d -o researcher /data

USER researcher
WORKDIR /data
ENTRYPOINT ["scd-dl"]
CMD ["demo"]
