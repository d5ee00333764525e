# `databricks bundle deploy` builds the wheel and schedules the nightly job. The others are run on demand.
# This file has not been run on Databricks.
bundle:
  name: revmax-spark

variables:
  node_type:
    description: The cloud's name for a machine with at least 16 GB of memory. `deploy` and `run` both need it.
  spark_version:
    description: A Databricks Runtime, 15.4 LTS or later.
    default: 15.4.x-scala2.12

artifacts:
  revmax_spark:
    type: whl
    path: .
    build: python -m pip wheel --no-deps --wheel-dir dist .

resources:
  jobs:
    nightly:
      name: revmax nightly allocation
      max_concurrent_runs: 1
      # A job has no time limit by default, so one hang would block every later night.
      timeout_seconds: &timeout 21600
      email_notifications: &notifications
        on_failure: ["${workspace.current_user.userName}"]
      schedule:
        quartz_cron_expression: 0 0 2 * * ?
        timezone_id: UTC
      job_clusters: &clusters
        - job_cluster_key: revmax
          new_cluster:
            spark_version: ${var.spark_version}
            node_type_id: ${var.node_type}
            num_workers: 2
            data_security_mode: SINGLE_USER
            spark_conf:
              # The work is done in Python, so a small heap leaves it the machine's memory.
              spark.executor.memory: 4g
      tasks:
        - task_key: allocate
          job_cluster_key: revmax
          # No retries: Databricks cannot tell an outage from bad input or a held-back run.
          python_wheel_task:
            package_name: revmax_spark
            entry_point: revmax
            parameters: [allocate, --config, "${workspace.file_path}/conf/databricks.toml"]
          libraries:
            - whl: ./dist/*.whl
        - task_key: prune
          depends_on:
            - task_key: allocate
          job_cluster_key: revmax
          python_wheel_task:
            package_name: revmax_spark
            entry_point: revmax
            parameters: [prune, --config, "${workspace.file_path}/conf/databricks.toml"]
          libraries:
            - whl: ./dist/*.whl

    learn:
      name: revmax backtest and learn
      timeout_seconds: *timeout
      email_notifications: *notifications
      job_clusters: *clusters
      tasks:
        - task_key: backtest
          job_cluster_key: revmax
          python_wheel_task:
            package_name: revmax_spark
            entry_point: revmax
            parameters: [backtest, --config, "${workspace.file_path}/conf/databricks.toml"]
          libraries:
            - whl: ./dist/*.whl
        - task_key: learn
          job_cluster_key: revmax
          python_wheel_task:
            package_name: revmax_spark
            entry_point: revmax
            parameters: [learn, --config, "${workspace.file_path}/conf/databricks.toml"]
          libraries:
            - whl: ./dist/*.whl

    quote:
      name: revmax quote
      timeout_seconds: *timeout
      email_notifications: *notifications
      job_clusters: *clusters
      tasks:
        - task_key: quote
          job_cluster_key: revmax
          python_wheel_task:
            package_name: revmax_spark
            entry_point: revmax
            parameters: [quote, --config, "${workspace.file_path}/conf/databricks.toml"]
          libraries:
            - whl: ./dist/*.whl

    settle:
      name: revmax settlement
      timeout_seconds: *timeout
      email_notifications: *notifications
      job_clusters: *clusters
      tasks:
        - task_key: settle
          job_cluster_key: revmax
          python_wheel_task:
            package_name: revmax_spark
            entry_point: revmax
            parameters: [settle, --config, "${workspace.file_path}/conf/databricks.toml"]
          libraries:
            - whl: ./dist/*.whl

targets:
  default:
    default: true
