# docker build -t merton-gpu .
# docker run --rm --gpus all merton-gpu doctor
# docker run --rm --gpus all -i merton-gpu price - < examples/book.csv
FROM nvidia/cuda:13.0.2-base-ubuntu24.04

RUN apt-get update \
    && apt-get install -y --no-install-recommends python3 python3-venv \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md /src/
COPY kernels /src/kernels
COPY merton_gpu /src/merton_gpu

# CuPy needs NVRTC and the CUDA headers at run time. Its wheels bring them; the pin matches the image.
RUN python3 -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir "/src[cuda13,plot,files,dask]" "cuda-toolkit==13.0.2"

ENV PATH=/opt/venv/bin:$PATH \
    CUPY_CACHE_DIR=/cache/cupy \
    NUMBA_CACHE_DIR=/cache/numba \
    MPLCONFIGDIR=/cache/matplotlib

# Open to all, so that `docker run --user` can compile too.
RUN useradd --create-home quant \
    && install -d -m 1777 /cache /cache/cupy /cache/numba /cache/matplotlib /data
USER quant
WORKDIR /data

ENTRYPOINT ["merton-gpu"]
CMD ["--help"]
