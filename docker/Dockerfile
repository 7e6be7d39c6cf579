# From the repository's root: docker build -f docker/Dockerfile -t sketchd .
FROM python:3.12-slim AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY engine engine
COPY plugins plugins
RUN python -m venv /opt/sketchd && /opt/sketchd/bin/pip install --no-cache-dir .

FROM python:3.12-slim
RUN useradd --uid 10001 --no-create-home --home-dir /var/lib/sketchd sketchd \
    && install -d -o sketchd /var/lib/sketchd /var/lib/sketchd/state \
    && install -d -m 1777 /var/cache/sketchd
COPY --from=build /opt/sketchd /opt/sketchd
ENV PATH=/opt/sketchd/bin:$PATH NUMBA_CACHE_DIR=/var/cache/sketchd
# The code is for this machine's processor. On another kind, a container compiles as it goes.
RUN sketchd compile && chmod -R a+rwX /var/cache/sketchd
USER 10001
WORKDIR /var/lib/sketchd
EXPOSE 9464
ENTRYPOINT ["sketchd"]
CMD ["--help"]
