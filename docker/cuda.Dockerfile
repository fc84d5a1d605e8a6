# From the checkout's root: docker build -f docker/cuda.Dockerfile -t latgen-cuda .
# torch's wheels bring CUDA's libraries and Warp its compiler, so the host gives only the driver.
FROM python:3.11-slim-bookworm

# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ffmpeg \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 latgen

# Each build of k2 fits one torch and one CUDA. This torch is built for CUDA 12.8.
ARG TORCH=2.9.1
ARG K2=1.24.4.dev20251118+cuda12.8.torch2.9.1
ARG K2_WHEELS=https://k2-fsa.github.io/k2/cuda.html
COPY . /opt/latgen
RUN pip install --no-cache-dir "torch==$TORCH" "torchaudio==$TORCH" "/opt/latgen[train]"
# hadolint ignore=DL3059
RUN pip install --no-cache-dir "k2==$K2" --find-links "$K2_WHEELS"

USER 1000
WORKDIR /home/latgen
ENV NUMBA_CACHE_DIR=/home/latgen/.cache/numba NVIDIA_DRIVER_CAPABILITIES=compute,utility
ARG ARCHITECTURES=80,86,89,90
RUN latgen doctor --self-test --compile-for "$ARCHITECTURES" \
    && latgen transcribe /opt/latgen/samples/synthetic.flac

ENTRYPOINT ["latgen"]
CMD ["--help"]
