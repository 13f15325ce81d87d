# The full image has the compiler that better-sqlite3 needs where it has no prebuilt binary.
FROM node:24-bookworm AS build
WORKDIR /opt/entente
COPY . .
RUN npm ci --no-audit --no-fund && npm prune --omit=dev --ignore-scripts

FROM node:24-bookworm-slim
COPY --from=build /opt/entente/package.json /opt/entente/
COPY --from=build /opt/entente/node_modules /opt/entente/node_modules
COPY --from=build /opt/entente/dist /opt/entente/dist
COPY --from=build /opt/entente/schemas /opt/entente/schemas
COPY --from=build /opt/entente/federation.config.ts /opt/entente/
RUN install -d -o node -g node /data /data/.entente
USER node
WORKDIR /data
EXPOSE 4000
ENTRYPOINT ["node", "/opt/entente/dist/src/cli/main.js"]
CMD ["serve", "--host", "0.0.0.0"]
