FROM python:3.13-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY allotment allotment
COPY api api
COPY packages packages
COPY service service
COPY storage storage
RUN python -m venv /opt/allotment \
    && /opt/allotment/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.13-slim
RUN useradd --create-home --uid 10001 allotment
COPY --from=build /opt/allotment /opt/allotment
ENV PATH=/opt/allotment/bin:$PATH \
    ALLOTMENT_HOST=0.0.0.0 \
    ALLOTMENT_PORT=8000
USER 10001
WORKDIR /home/allotment
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=8s --start-period=20s \
    CMD ["python", "-c", "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', os.environ['ALLOTMENT_PORT']); c.request('GET', '/readyz'); exit(c.getresponse().status != 200)"]
CMD ["allotment", "serve"]
