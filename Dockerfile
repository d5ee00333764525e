FROM python:3.11-slim-bookworm AS build
ENV UV_COMPILE_BYTECODE=1 UV_LINK_MODE=copy
COPY pyproject.toml README.md requirements.lock /src/
COPY revmax_spark /src/revmax_spark
RUN python -m venv /opt/uv \
    && /opt/uv/bin/pip install --no-cache-dir "uv>=0.8,<1" \
    && python -m venv --without-pip /opt/revmax \
    && /opt/uv/bin/uv pip install --python /opt/revmax/bin/python --constraint /src/requirements.lock "/src[spark]"

FROM python:3.11-slim-bookworm
# Debian withdraws a package's version at each security update, so a pin would soon stop the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libnss-wrapper openjdk-17-jre-headless procps tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home revmax
COPY --from=build /opt/revmax /opt/revmax
COPY jobs /opt/revmax/jobs
COPY conf /opt/revmax/conf
COPY scripts/entry-point /opt/revmax/bin/
ENV PATH=/opt/revmax/bin:$PATH PYSPARK_PYTHON=/opt/revmax/bin/python
USER 10001
WORKDIR /home/revmax
# tini passes signals on, and reaps Spark's Python workers.
ENTRYPOINT ["tini", "--", "entry-point"]
CMD ["revmax", "demo"]
