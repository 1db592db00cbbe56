"""A method that communicates in many ways, once, with sizes that the test knows. It needs four ranks."""

import numpy as np
from mpi4py import MPI

from dsg_mpi.methods.tracking import Tracking


def numbers(count, value=0.0):
    return np.full(count, value)


class EveryCall(Tracking):
    name = "every-call"

    def step(self, node, state):
        super().step(node, state)
        if node.rounds == 1:
            # Rank r of this communicator is node 3 - r.
            comm = MPI.COMM_WORLD.Split(0, -MPI.COMM_WORLD.rank)
            comm.Set_name("mine")
            sends(comm)
            collectives(comm)
            one_sided(comm)
            between_groups(comm)


def sends(comm):
    """Node 3 sends to node 1."""
    if comm.rank == 0:
        comm.Send(numbers(1), 2)
        comm.Ssend(numbers(2), 2)
        comm.Issend(numbers(3), 2).Wait()
        request = comm.Send_init(numbers(4), 2)
        for _ in range(3):
            request.Start()
            request.Wait()
        request.Free()
        every_other = MPI.DOUBLE.Create_vector(5, 1, 2).Commit()
        comm.Isend([numbers(9, 1234.5678), 1, every_other], 2).Wait()
        comm.Send(numbers(7), MPI.PROC_NULL)
        comm.Sendrecv(numbers(7), 0, recvbuf=numbers(7))
        comm.Sendrecv_replace(numbers(6), 2, source=MPI.PROC_NULL)
    if comm.rank == 2:
        for _ in range(8):
            comm.Recv(numbers(9), 0)


def collectives(comm):
    counts, starts = [1, 2, 3, 4], [0, 1, 3, 6]
    comm.Barrier()
    comm.Bcast(numbers(3), root=0)
    comm.Ibcast(numbers(4), root=1).Wait()
    comm.Gather(numbers(2), numbers(8), root=0)
    comm.Gatherv(numbers(counts[comm.rank]), [numbers(10), (counts, starts)], root=0)
    comm.Scatter(numbers(8), numbers(2), root=0)
    comm.Scatterv([numbers(10), (counts, starts)], numbers(counts[comm.rank]), root=0)
    comm.Allgather(MPI.IN_PLACE, numbers(12))
    comm.Allgatherv(MPI.IN_PLACE, [numbers(10), (counts, starts)])
    comm.Alltoall(numbers(8), numbers(8))
    comm.Alltoallv([numbers(10), (counts, starts)], numbers(4 * counts[comm.rank]))
    typed = [[8] * 4, [0, 8, 16, 24], [MPI.BYTE] * 4]
    comm.Alltoallw([numbers(4), *typed], [numbers(4), *typed])
    comm.Reduce(numbers(5), numbers(5), root=0)
    comm.Allreduce(MPI.IN_PLACE, numbers(6, 8765.4321))
    comm.Scan(numbers(1), numbers(1))
    comm.Exscan(numbers(2), numbers(2))
    comm.Reduce_scatter(numbers(10), numbers(counts[comm.rank]), counts)
    comm.Reduce_scatter_block(numbers(12), numbers(3))
    request = comm.Allreduce_init(numbers(1), numbers(1))
    for _ in range(2):
        MPI.Prequest.Startall([request])
        request.Wait()
    request.Free()
    ring = comm.Create_cart([4], [True])
    ring.Neighbor_allgather(numbers(3), numbers(6))
    ring.Neighbor_alltoall(numbers(4), numbers(4))
    MPI.COMM_SELF.Allreduce(numbers(9), numbers(9))


def one_sided(comm):
    """Node 3 reaches into node 0."""
    window = MPI.Win.Allocate(80, 8, comm=comm)
    window.Fence()
    if comm.rank == 0:
        window.Put(numbers(2), 3)
    window.Fence()
    fetched, old = numbers(3), numbers(1)
    if comm.rank == 0:
        window.Get(fetched, 3)
        window.Fetch_and_op(old.copy(), old, 3, 5)
    window.Fence()
    window.Free()


def between_groups(comm):
    """Node 2 sends to node 0, which is rank 1 of the other half."""
    half = comm.Split(comm.rank // 2, comm.rank)
    inter = half.Create_intercomm(0, comm, 2 if comm.rank < 2 else 0)
    if comm.rank == 1:
        inter.Send(numbers(11), 1)
    if comm.rank == 3:
        inter.Recv(numbers(11), 1)
