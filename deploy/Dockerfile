# An image of one job. The build context is the job's project: a package.json that depends on keyloom, and job.ts.
FROM node:24.22.3-bookworm-slim

# The image's `node` user, by number so that Kubernetes can tell that it is not root.
USER 1000:1000
WORKDIR /home/node
ENV NODE_ENV=production \
    PATH=/home/node/node_modules/.bin:$PATH \
    KEYLOOM_HOST=0.0.0.0 \
    KEYLOOM_PORT=8080

# Packages come first, so that a change to the job does not install them again.
COPY --chown=1000:1000 package*.json *.tgz ./
RUN if [ -f package-lock.json ]; then install=ci; else install=install; fi \
    && npm "$install" --omit=dev --no-audit --no-fund \
    && npm cache clean --force
COPY --chown=1000:1000 . .

EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["node", "-e", "fetch(`http://127.0.0.1:${process.env.KEYLOOM_PORT}/readyz`).then((r) => process.exit(r.ok ? 0 : 1))"]

# No shell or npm stands in between, so SIGTERM reaches the worker and it hands its key groups over.
ENTRYPOINT ["keyloom"]
CMD ["run", "job.ts"]
