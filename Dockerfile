# Any image with Node 20 or later, npm and glibc.
ARG BUILD_IMAGE=node:22-bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /source
COPY package.json package-lock.json .npmrc ./
RUN npm ci --ignore-scripts --no-audit --no-fund && npm rebuild bun
COPY . .
RUN node_modules/.bin/bun scripts/build.ts dist/tigerchat

# The image holds the executable and the C libraries that it and its CRC addon load.
RUN mkdir -p /image/usr/local/bin && cp dist/tigerchat /image/usr/local/bin/ \
 && ldd dist/tigerchat node_modules/@node-rs/crc32-*-gnu/*.node > /libraries \
 && cp --parents --dereference $(grep '(0x' /libraries | grep -o '/[^ ]*' | sort -u) /image
# A new volume takes its owner from the folder that it is mounted on.
RUN mkdir -p /writable/tmp /writable/node /writable/cluster/a /writable/cluster/b /writable/cluster/c

FROM scratch
COPY --from=build /image /
COPY --from=build --chown=65532:65532 /writable /
USER 65532:65532
WORKDIR /node
EXPOSE 7400 7401
HEALTHCHECK --interval=5s --timeout=5s --start-period=30s \
  CMD ["tigerchat", "health", "--data", "/node"]
ENTRYPOINT ["tigerchat"]
CMD ["start", "--data", "/node"]
