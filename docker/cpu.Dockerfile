# From the checkout's root: docker build -f docker/cpu.Dockerfile -t latgen .
FROM python:3.11-slim-bookworm

# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ffmpeg \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 latgen

ARG TORCH=2.9.1
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
COPY . /opt/latgen
RUN pip install --no-cache-dir --index-url "$TORCH_INDEX" "torch==$TORCH" "torchaudio==$TORCH" \
    && pip install --no-cache-dir "/opt/latgen[train]"

USER 1000
WORKDIR /home/latgen
ENV NUMBA_CACHE_DIR=/home/latgen/.cache/numba
# This unpacks the graph and compiles the kernels. On another kind of processor they compile anew.
RUN latgen doctor --self-test && latgen transcribe /opt/latgen/samples/synthetic.flac

ENTRYPOINT ["latgen"]
CMD ["--help"]
