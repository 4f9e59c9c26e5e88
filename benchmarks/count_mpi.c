/* Preloaded into a rank, this counts the MPI calls of all its libraries. */

#include <mpi.h>
#include <stdint.h>

enum { COLLECTIVES, MESSAGES, BYTES, SLOTS = 1 << 20 };
int64_t mpi_counts[3];
static int64_t persistent[SLOTS]; /* one more than the bytes of each persistent send */

static int64_t bytes(int64_t count, MPI_Datatype type)
{
  int size = 0;
  if (count) PMPI_Type_size(type, &size);
  return count * size;
}

static void message(int64_t size) { mpi_counts[MESSAGES]++, mpi_counts[BYTES] += size; }
static void collective(int64_t size) { mpi_counts[COLLECTIVES]++, mpi_counts[BYTES] += size; }
static int64_t *slot(MPI_Request *r) { return persistent + (unsigned)MPI_Request_c2f(*r) % SLOTS; }

static int ranks(MPI_Comm comm)
{
  int size;
  PMPI_Comm_size(comm, &size);
  return size;
}

static int neighbours(MPI_Comm comm)
{
  int in, out, weighted;
  PMPI_Dist_graph_neighbors_count(comm, &in, &out, &weighted);
  return out;
}

#define WRAP(name, parameters, arguments, action) \
  int MPI_##name parameters { action; return PMPI_##name arguments; }
#define SHARED(size) if (ranks(c) > 1) collective(size)
#define TO_EACH(count) for (int i = 0; i < (count); i++) if (n[i]) message(bytes(n[i], t))

/* MPI 4 has each of these twice, for counts of two widths. */
#define CALLS(C, N, D) \
  WRAP(Send##C, (const void *s, N n, MPI_Datatype t, int to, int tag, MPI_Comm c), \
       (s, n, t, to, tag, c), message(bytes(n, t))) \
  POSTED(Isend##C, N) POSTED(Issend##C, N) \
  REDUCTION(Allreduce##C, N) REDUCTION(Scan##C, N) REDUCTION(Exscan##C, N) \
  EVEN(Allgather##C, N, 1) EVEN(Alltoall##C, N, ranks(c)) \
  UNEVEN(Alltoallv##C, N, D, SHARED(0); TO_EACH(ranks(c))) \
  UNEVEN(Neighbor_alltoallv##C, N, D, TO_EACH(neighbours(c))) \
  WRAP(Iallreduce##C, (const void *s, void *r, N n, MPI_Datatype t, MPI_Op op, MPI_Comm c, \
       MPI_Request *q), (s, r, n, t, op, c, q), SHARED(bytes(n, t))) \
  WRAP(Bcast##C, (void *s, N n, MPI_Datatype t, int root, MPI_Comm c), (s, n, t, root, c), \
       SHARED(bytes(n, t))) \
  WRAP(Allgatherv##C, (const void *s, N n, MPI_Datatype t, void *r, const N *m, const D *e, \
       MPI_Datatype u, MPI_Comm c), (s, n, t, r, m, e, u, c), SHARED(bytes(n, t))) \
  int MPI_Send_init##C(const void *s, N n, MPI_Datatype t, int to, int tag, MPI_Comm c, \
                       MPI_Request *q) \
  { \
    int error = PMPI_Send_init##C(s, n, t, to, tag, c, q); \
    *slot(q) = 1 + bytes(n, t); \
    return error; \
  }
#define POSTED(name, N) WRAP(name, (const void *s, N n, MPI_Datatype t, int to, int tag, \
  MPI_Comm c, MPI_Request *q), (s, n, t, to, tag, c, q), message(bytes(n, t)))
#define REDUCTION(name, N) WRAP(name, (const void *s, void *r, N n, MPI_Datatype t, MPI_Op op, \
  MPI_Comm c), (s, r, n, t, op, c), SHARED(bytes(n, t)))
#define EVEN(name, N, times) WRAP(name, (const void *s, N n, MPI_Datatype t, void *r, N m, \
  MPI_Datatype u, MPI_Comm c), (s, n, t, r, m, u, c), SHARED(times * bytes(m, u)))
#define UNEVEN(name, N, D, action) WRAP(name, (const void *s, const N *n, const D *d, \
  MPI_Datatype t, void *r, const N *m, const D *e, MPI_Datatype u, MPI_Comm c), \
  (s, n, d, t, r, m, e, u, c), action)

CALLS(, int, int)
#if MPI_VERSION >= 4
CALLS(_c, MPI_Count, MPI_Aint)
#endif

static void start(MPI_Request *q) { if (*slot(q)) message(*slot(q) - 1); }

WRAP(Start, (MPI_Request *q), (q), start(q))
WRAP(Startall, (int n, MPI_Request *q), (n, q), for (int i = 0; i < n; i++) start(q + i))
WRAP(Request_free, (MPI_Request *q), (q), *slot(q) = 0)
WRAP(Barrier, (MPI_Comm c), (c), SHARED(0))
WRAP(Ibarrier, (MPI_Comm c, MPI_Request *q), (c, q), SHARED(0))
