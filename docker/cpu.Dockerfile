# Build from the project's root: docker build -f docker/cpu.Dockerfile -t fressdet .
FROM python:3.12-bookworm AS build
COPY . /source
# Asking for a native build by name fails the image if the compiler left them out.
RUN python -m venv /opt/fressdet \
    && /opt/fressdet/bin/pip install --no-cache-dir /source \
    && FRESSDET_NATIVE=portable /opt/fressdet/bin/fressdet info

FROM python:3.12-slim-bookworm
# GDAL's wheel needs expat, which the slim image leaves out. Debian keeps no old versions to pin.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 fressdet \
    && install -d -o fressdet /cache
COPY --from=build /opt/fressdet /opt/fressdet
COPY docker/healthcheck.py /usr/local/bin/
ENV PATH=/opt/fressdet/bin:$PATH FRESSDET_CACHE=/cache FRESSDET_HOST=0.0.0.0 FRESSDET_MODEL=demo
USER 10001
VOLUME /cache
EXPOSE 8000
HEALTHCHECK --interval=30s --timeout=5s --start-period=60s CMD ["python", "/usr/local/bin/healthcheck.py"]
CMD ["fressdet-serve"]
