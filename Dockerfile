FROM python:3.11-bookworm AS build
COPY . /source
RUN python -m venv /opt/keymend && /opt/keymend/bin/pip install --no-cache-dir '/source[dask]'

FROM python:3.11-slim-bookworm
# A new volume takes its owner from the folder it is mounted on.
RUN useradd --uid 10001 --no-create-home keymend \
    && install -d -o keymend -m 700 /site /site/state /site/node /site/cluster /node /cluster /sites \
        /sites/alice /sites/alice/state /sites/alice/node \
        /sites/bob /sites/bob/state /sites/bob/node /sites/bob/cluster
COPY --from=build /opt/keymend /opt/keymend
COPY examples /opt/keymend/examples
ENV PATH=/opt/keymend/bin:$PATH
USER 10001
CMD ["keymend", "--help"]
