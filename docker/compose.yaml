# The job of docs/walkthroughs/network.md, on a reducer and two workers:
#
#   docker compose -f docker/compose.yaml up --build
#
# Kafka is then at localhost:9092, the live page at http://localhost:9464 and Prometheus at
# http://localhost:9090. To run your own job, mount its config in place of network.toml.

x-config: &config ../configs/network.toml:/var/lib/sketchd/job.toml:ro

x-sketchd: &sketchd
  build:
    context: ..
    dockerfile: docker/Dockerfile
  restart: unless-stopped
  stop_grace_period: 30s  # Time for a last snapshot or commit.
  depends_on: [kafka]  # sketchd itself waits until the broker answers.
  environment:
    KAFKA: kafka:19092
    MONITOR_HOST: 0.0.0.0  # For Prometheus, on the containers' own network.
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - import urllib.request; urllib.request.urlopen("http://127.0.0.1:9464/healthz")
    interval: 10s
    start_period: 30s

x-worker: &worker
  <<: *sketchd
  command: [run, job.toml, --role, worker]
  volumes: [*config]

services:
  kafka:
    image: apache/kafka:4.3.2
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:19092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1

  reducer:
    <<: *sketchd
    command: [run, job.toml, --role, reducer]
    ports: ["127.0.0.1:9464:9464"]
    volumes: [*config, "state:/var/lib/sketchd/state"]

  worker-1: *worker
  worker-2: *worker

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus-rules.yml:/etc/prometheus/prometheus-rules.yml:ro

volumes:
  kafka:
  state:
