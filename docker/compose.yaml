# docker compose -f docker/compose.yaml up cpu    (or: up tensorrt)
x-service: &service
  environment:
    FRESSDET_MODEL: ${FRESSDET_MODEL:-demo} # a bundled name, or /models/FILE
    FRESSDET_API_KEY: ${FRESSDET_API_KEY:-}
    FRESSDET_ENGINE_OPTIONS: ${FRESSDET_ENGINE_OPTIONS:-} # for the tensorrt service
  volumes:
    - cache:/cache
    - ${FRESSDET_MODELS:-.}:/models:ro
  ports:
    - 127.0.0.1:8000:8000
  restart: unless-stopped
  stop_grace_period: 10m # as long as an accepted request may take

services:
  cpu:
    <<: *service
    build: { context: .., dockerfile: docker/cpu.Dockerfile }

  tensorrt:
    <<: *service
    profiles: [gpu]
    build: { context: .., dockerfile: docker/tensorrt.Dockerfile }
    deploy:
      resources:
        reservations:
          devices:
            - { driver: nvidia, count: 1, capabilities: [gpu] }

volumes:
  cache:
