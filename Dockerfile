FROM python:3.12-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/rulenmf \
    && /opt/rulenmf/bin/pip install --no-cache-dir --constraint constraints.txt ".[dask]"

FROM python:3.12-slim-bookworm
RUN useradd --create-home --uid 10001 rulenmf
COPY --from=build /opt/rulenmf /opt/rulenmf
ENV PATH=/opt/rulenmf/bin:$PATH \
    NUMBA_CACHE_DIR=/home/rulenmf/.cache/numba \
    PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/rulenmf
# Compiled now, so that a new worker on the same kind of processor starts in seconds.
RUN python -c "from rulenmf.pipeline.warming import compile_all; compile_all()"
EXPOSE 8000
ENTRYPOINT ["rulenmf"]
CMD ["api", "--host", "0.0.0.0"]
