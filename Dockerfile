FROM python:3.12-slim AS build
COPY . /source
# The build compiles the kernels, and must do so with the numba that will run them.
ENV PIP_CONSTRAINT=/source/constraints.txt PIP_BUILD_CONSTRAINT=/source/constraints.txt
RUN python -m venv /opt/remstream \
    && /opt/remstream/bin/pip install --no-cache-dir '/source[formats]'

FROM python:3.12-slim
RUN useradd --uid 10001 --create-home remstream \
    && install -d -o remstream /data /var/cache/remstream
COPY --from=build /opt/remstream /opt/remstream
ENV PATH=/opt/remstream/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/remstream \
    REMSTREAM_HOST=0.0.0.0
USER 10001
WORKDIR /data

# Where the build could not compile the kernels, as on ARM, this compiles those of a plain fit.
RUN remstream simulate --n-actors 5 --n-events 100 --formula '~ 1' --coefficients 0 --seed 0 \
    | remstream fit - --formula '~ inertia()'

EXPOSE 8000
ENTRYPOINT ["remstream"]
CMD ["serve"]
