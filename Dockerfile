FROM python:3.11-slim AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/cohortq && /opt/cohortq/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim
COPY --from=build /opt/cohortq /opt/cohortq
# The cache folder is made here so that a volume mounted on it belongs to this user.
RUN useradd --create-home --uid 10001 cohortq && install -d -o cohortq /home/cohortq/.cache
ENV PATH=/opt/cohortq/bin:$PATH PYTHONUNBUFFERED=1 COHORTQ_HOME=/home/cohortq/.cohortq
USER cohortq
WORKDIR /home/cohortq
ENTRYPOINT ["cohortq"]
CMD ["--help"]
