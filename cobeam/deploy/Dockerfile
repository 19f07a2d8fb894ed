# The image of every role. It holds code only: keys and covariances come in each role's volume.
ARG BASE_IMAGE=python:3.12-slim
FROM ${BASE_IMAGE}

# PACKAGES adds what a CVXPY solver or a method of your own needs.
ARG PACKAGES=""
RUN python -m pip install --no-cache-dir --no-compile --only-binary :all: \
    "array-api-compat>=1.11" "charset-normalizer>=3.4" "filelock>=3.13" "jinja2>=3.1.4" \
    "msgpack>=1.0.5" "msgspec>=0.19" "numpy>=2.0" "prometheus-client>=0.20" "pyzmq>=26" \
    "rich>=13.7" "typer>=0.16" "waitress>=3.0.1" ${PACKAGES}

ENV PYTHONPATH=/app PYTHONUNBUFFERED=1
# Docker may not answer for the name of a role that is not up yet. Ask again after 1 s, not 5.
ENV RES_OPTIONS=timeout:1
ENTRYPOINT ["python", "-P", "-m", "cobeam"]

COPY . /app
# Roles cannot write bytecode. Importing compiles just what they use, a small part of the packages.
RUN python -c "import filelock, cobeam.deploy.agent, cobeam.deploy.coordinator, cobeam.deploy.compose" \
    && python -P -m cobeam --version && chmod -R a+rX /app

USER 10001:10001
