/* A PMPI wrapper that logs, from outside the product, what each rank does during its iterations.
 * Each line of $AUDIT_DIR/RANK.log is:  send|collective  COMMUNICATOR  DESTINATION  BYTES
 * With AUDIT_PAYLOADS set, every byte sent at any time is also appended to RANK.sent. */
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static int iterating;

static FILE *open_own(FILE **file, const char *suffix) {
    if (!*file) {
        char path[4096];
        int rank;
        PMPI_Comm_rank(MPI_COMM_WORLD, &rank);
        snprintf(path, sizeof path, "%s/%d.%s", getenv("AUDIT_DIR"), rank, suffix);
        *file = fopen(path, "w");
    }
    return *file;
}

static void note(const char *kind, MPI_Comm comm, int to, long bytes) {
    static FILE *log;
    char name[MPI_MAX_OBJECT_NAME];
    int length;
    if (!iterating) return;
    PMPI_Comm_get_name(comm, name, &length);
    fprintf(open_own(&log, "log"), "%s %s %d %ld\n", kind, length ? name : "unnamed", to, bytes);
}

typedef struct { MPI_Request request; const void *data; long bytes; int to; MPI_Comm comm; } Send;

static Send describe(const void *data, long count, MPI_Datatype type, int to, MPI_Comm comm) {
    int size;
    PMPI_Type_size(type, &size);
    return (Send){MPI_REQUEST_NULL, data, count * size, to, comm};
}

static void sent(Send send) {
    static FILE *payloads;
    note("send", send.comm, send.to, send.bytes);
    if (getenv("AUDIT_PAYLOADS")) fwrite(send.data, 1, send.bytes, open_own(&payloads, "sent"));
}

int MPI_Pcontrol(const int level, ...) { iterating = level; return MPI_SUCCESS; }

/* A persistent send counts each time that it is started. */
static Send persistent[4096];
static int made;

static void started(MPI_Request request) {
    for (int i = 0; i < made; i++)
        if (persistent[i].request == request) sent(persistent[i]);
}

int MPI_Start(MPI_Request *request) { started(*request); return PMPI_Start(request); }

int MPI_Startall(int count, MPI_Request requests[]) {
    for (int i = 0; i < count; i++) started(requests[i]);
    return PMPI_Startall(count, requests);
}

int MPI_Request_free(MPI_Request *request) {
    for (int i = 0; i < made; i++)
        if (persistent[i].request == *request) persistent[i].request = MPI_REQUEST_NULL;
    return PMPI_Request_free(request);
}

#define SEND_ARGUMENTS(Count) const void *data, Count count, MPI_Datatype type, int to, int tag, MPI_Comm comm
#define BLOCKING(name, Count) \
    int MPI_##name(SEND_ARGUMENTS(Count)) { \
        sent(describe(data, count, type, to, comm)); \
        return PMPI_##name(data, count, type, to, tag, comm); }
#define IMMEDIATE(name, Count) \
    int MPI_##name(SEND_ARGUMENTS(Count), MPI_Request *request) { \
        sent(describe(data, count, type, to, comm)); \
        return PMPI_##name(data, count, type, to, tag, comm, request); }
#define PERSISTENT(name, Count) \
    int MPI_##name(SEND_ARGUMENTS(Count), MPI_Request *request) { \
        int status = PMPI_##name(data, count, type, to, tag, comm, request); \
        persistent[made] = describe(data, count, type, to, comm); \
        persistent[made++].request = *request; \
        return status; }
#define FORBIDDEN(name, comm, parameters, arguments) \
    int MPI_##name parameters { note("collective", comm, -1, 0); return PMPI_##name arguments; }

/* The test writes one line for each function that mpi.h declares. */
#include "wrapped.h"
