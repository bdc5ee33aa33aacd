#!/usr/bin/env bash
# A job that survives lost ranks and pre-emption. The arguments go to train:
#
#   sbatch examples/slurm.sbatch shards --loss logistic --l1 1 --out model.safetensors
#
# Submit it from a folder that all nodes share, with the project's environment active.
# It takes whole nodes with all their memory. Two minutes before its time is up, it saves and stops.
#SBATCH --job-name=hydra
#SBATCH --nodes=128
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=TERM@120
set -euo pipefail

# Name the cluster's fast interface here if it is not the one that the host names resolve to.
# export GLOO_SOCKET_IFNAME=ib0

# Lets torchrun start again after the nodes have changed.
export TORCH_DISABLE_SHARE_RDZV_TCP_STORE=1

read -r leader < <(scontrol show hostnames "$SLURM_JOB_NODELIST")

# A requeued job keeps its number, and so finds its checkpoints. Set CHECKPOINT to go on from another job's.
srun --cpus-per-task "$SLURM_CPUS_ON_NODE" torchrun \
    --nnodes "$SLURM_JOB_NUM_NODES" --nproc-per-node "${RANKS_PER_NODE:-4}" --max-restarts 3 \
    --rdzv-backend c10d --rdzv-endpoint "$leader:${PORT:-29400}" --rdzv-id "$SLURM_JOB_ID" \
    -m hydra_torch.train "$@" --checkpoint "${CHECKPOINT:-checkpoints-$SLURM_JOB_ID}"
