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
    XDG_CACHE_HOME=/cache \
    MPLCONFIGDIR=/cache/matplotlib

# Open to all, so that `docker run --user` can compile too.
RUN useradd --create-home quant \
    && install -d -m 1777 /cache /cache/cupy /cache/numba /cache/matplotlib /data
USER quant
WORKDIR /data

# Compiled ahead for any processor with AVX2. `doctor` in a container compiles for its own, which is faster with AVX-512.
RUN if [ "$(uname -m)" = x86_64 ]; then export NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=; fi \
    && merton-gpu doctor \
    && find /cache -mindepth 1 -user quant -exec chmod a+rwX {} +

ENTRYPOINT ["merton-gpu"]
CMD ["--help"]
