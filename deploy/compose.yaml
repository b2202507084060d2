# The example job with all that it needs, for one machine. The passwords are no secret, so ports stay on loopback.

x-s3-credentials: &s3-credentials
  AWS_ACCESS_KEY_ID: local-access-key
  AWS_SECRET_ACCESS_KEY: local-secret-key

x-worker: &worker # Process 1 of a container cannot kill itself, as a worker must whose code never returns.
  init: true
  build:
    context: example
    dockerfile: ../Dockerfile
  environment:
    <<: *s3-credentials
    AWS_ENDPOINT_URL_S3: http://s3:8333
    AWS_REGION: us-east-1
    KAFKA_BROKERS: kafka:19092
    KEYLOOM_REDIS: redis://redis:6379
    KEYLOOM_CHECKPOINTS: s3://keyloom/checkpoints
    KEYLOOM_TOKEN: ${KEYLOOM_TOKEN:-local-dashboard-token}
    KEYLOOM_ALLOWED_HOSTS: localhost,127.0.0.1
    KEYLOOM_CACHE_MIB: "256"
    NODE_OPTIONS: --max-old-space-size=768 --max-semi-space-size=16
  mem_limit: 1536m
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  stop_grace_period: 20s
  restart: on-failure
  depends_on:
    redis: { condition: service_healthy }
    s3: { condition: service_healthy }
    topics: { condition: service_completed_successfully }

x-kafka-image: &kafka-image apache/kafka:4.4.0

services:
  worker-1:
    <<: *worker
    ports: ["127.0.0.1:8080:8080"]

  worker-2:
    <<: *worker
    ports: ["127.0.0.1:8081:8080"]

  redis:
    image: redis:8.2.9-alpine
    command: [redis-server, --appendonly, "yes", --maxmemory, 1gb, --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 2s
      retries: 30

  s3:
    image: chrislusf/seaweedfs:4.48
    command: [mini, -dir=/data, -bucket=keyloom, -master.telemetry=false, -admin.ui=false]
    environment: *s3-credentials
    volumes: ["s3:/data"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8333/healthz"]
      interval: 2s
      retries: 30

  kafka:
    image: *kafka-image
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, bash, -c, ": < /dev/tcp/127.0.0.1/19092"]
      interval: 2s
      retries: 60

  # Keyloom never creates a topic.
  topics:
    image: *kafka-image
    entrypoint: [bash, -ec]
    command:
      - |
        for topic in clicks visits; do
          /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092 --create --if-not-exists --topic $$topic --partitions 4
        done
    depends_on:
      kafka: { condition: service_healthy }

  clicks:
    image: *kafka-image
    init: true
    entrypoint: [bash, -c]
    command:
      - bash /clicks.sh | /opt/kafka/bin/kafka-console-producer.sh --bootstrap-server kafka:19092 --topic clicks
    volumes: ["./compose/clicks.sh:/clicks.sh:ro"]
    depends_on:
      topics: { condition: service_completed_successfully }

  prometheus:
    image: prom/prometheus:v3.13.3
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./compose/prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ./chart/files/alerts.yaml:/etc/prometheus/alerts.yaml:ro

  grafana:
    image: grafana/grafana:13.2.3
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/keyloom.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./compose/grafana-datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./compose/grafana-dashboards.yaml:/etc/grafana/provisioning/dashboards/keyloom.yaml:ro
      - ./chart/files/dashboard.json:/etc/grafana/dashboards/keyloom.json:ro

volumes:
  redis:
  s3:
  kafka:
