# One image for the proxy and the nodes. Its context is the repository's root.
ARG BASE_IMAGE=debian:12-slim

FROM $BASE_IMAGE AS postgis
RUN mkdir -p /etc/postgresql-common/createcluster.d \
    && echo 'create_main_cluster = false' >/etc/postgresql-common/createcluster.d/geoshard.conf \
    && apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends \
        postgresql-15 postgresql-15-plproxy postgresql-15-postgis-3 \
    && apt-get clean && rm -r /var/lib/apt/lists/*

FROM postgis AS toolchain
COPY debian/control /usr/src/geoshard/debian/
RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get build-dep -qq --yes --no-install-recommends \
        /usr/src/geoshard \
    && apt-get clean

# Only what the packages are made of, so that no other change compiles them again.
FROM scratch AS source
COPY CMakeLists.txt Makefile /
COPY cli /cli
COPY cmake /cmake
COPY debian /debian
COPY extension /extension
COPY node_functions /node_functions
COPY proxy /proxy
COPY sql /sql
COPY test/fuzz /test/fuzz
COPY tools/deps /tools/

FROM toolchain AS packages
COPY --from=source / /usr/src/geoshard/
ARG DEB_BUILD_OPTIONS
RUN DEB_BUILD_OPTIONS="noautodbgsym $DEB_BUILD_OPTIONS" make -C /usr/src/geoshard deb

FROM postgis
COPY --from=packages /usr/src/geoshard/dist/*.deb /tmp/packages/
RUN apt-get update -qq \
    && DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends \
        /tmp/packages/*.deb \
    && apt-get clean && rm -r /var/lib/apt/lists/* /tmp/packages
COPY docker/common.sh /usr/local/lib/geoshard/
COPY docker/geoshard-entrypoint docker/geoshard-add-node /usr/local/bin/
ENV PATH=/usr/lib/postgresql/15/bin:$PATH LANG=C.UTF-8 \
    PGDATA=/var/lib/postgresql/data PGDATABASE=gis
USER postgres
VOLUME /var/lib/postgresql
EXPOSE 5432
# A fast shutdown. After SIGTERM the server would wait for its clients to leave.
STOPSIGNAL SIGINT
# Over TCP, where a server listens only once it is set up.
HEALTHCHECK --interval=5s --timeout=10s --start-period=5m \
    CMD ["pg_isready", "--quiet", "--host=127.0.0.1", "--timeout=5"]
ENTRYPOINT ["geoshard-entrypoint"]
