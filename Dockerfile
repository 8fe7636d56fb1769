FROM python:3.12-slim AS build
COPY . /source
RUN python -m venv /opt/remstream \
    && /opt/remstream/bin/pip install --no-cache-dir --constraint /source/constraints.txt '/source[formats]'

FROM python:3.12-slim
RUN useradd --uid 10001 --create-home remstream \
    && install -d -o remstream /data /var/cache/remstream
COPY --from=build /opt/remstream /opt/remstream
ENV PATH=/opt/remstream/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/remstream \
    REMSTREAM_HOST=0.0.0.0
USER 10001
WORKDIR /data

# Compiles the kernels into the image. On another kind of processor they compile again, once.
RUN remstream simulate --n-actors 5 --n-events 100 --formula '~ 1' --coefficients 0 --seed 0 \
    | remstream fit - --formula '~ inertia()'

EXPOSE 8000
ENTRYPOINT ["remstream"]
CMD ["serve"]
