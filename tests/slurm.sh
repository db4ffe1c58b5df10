#!/usr/bin/env bash
# A one-node Slurm on localhost, with all its state in FOLDER: tests/slurm.sh start|stop FOLDER
# Needs root, and Debian's slurm-wlm and munge. Point SLURM_CONF at FOLDER/slurm.conf to use it.
set -euo pipefail
folder=$2
export SLURM_CONF=$folder/slurm.conf

if [ "$1" = stop ]; then
  # A job that is still completing would outlive the daemons.
  scancel --partition main || true
  for _ in $(seq 60); do
    if [ -z "$(squeue --noheader)" ]; then break; fi
    sleep 0.5
  done
  for daemon in slurmd slurmctld munged; do
    if [ -f "$folder/$daemon.pid" ]; then kill "$(cat "$folder/$daemon.pid")" || true; fi
  done
  exit 0
fi

mkdir -p "$folder"/{state,spool}
mungekey --create --keyfile "$folder/munge.key"
munged --force --key-file "$folder/munge.key" --socket "$folder/munge.socket" --pid-file "$folder/munged.pid" \
  --log-file "$folder/munged.log" --seed-file "$folder/munge.seed"

cat > "$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$folder/munge.socket,cred_expire=10
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=localhost Default=YES State=UP
CONF

slurmctld
slurmd -N localhost
for _ in $(seq 60); do
  if [ "$(sinfo --noheader --format %t)" = idle ]; then exit 0; fi
  sleep 0.5
done
tail "$folder"/slurm*.log >&2
exit 1
