/* Counts the MPI calls of one rank, through MPI's profiling interface (PMPI).
 *
 * A rank loads this library before MPI's own, so that every call of MPI_X arrives here and is passed on to PMPI_X.
 * wrappers.py writes those functions from mpi.h, into wrappers.h. This file has the helpers that they use.
 *
 * MPI_Finalize writes the counts to FOLDER/RANK.calls, one line for each different call:
 *
 *     PHASE KIND FUNCTION PEER COUNT BYTES COMMUNICATOR
 *
 * RANK and PEER are ranks in MPI_COMM_WORLD. A last line "end" shows that the file is complete.
 */
#include <fcntl.h>
#include <mpi.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#ifdef OPEN_MPI
#include <mpi-ext.h>
#endif

enum { NO_PEER = -1, BUCKETS = 4096, PATH_LENGTH = 4200 };

/* One call, as far as it is the same in every phase. */
typedef struct {
    const char *kind; /* NULL for a call that reaches no other process */
    const char *function;
    char communicator[MPI_MAX_OBJECT_NAME];
    int peer;
    long long bytes;
    const char *start, *end; /* the memory that holds what is sent */
} Call;

typedef struct Tally {
    const char *phase;
    Call call;
    long long count, bytes;
    struct Tally *next;
} Tally;

/* A persistent request is counted each time that it is started. */
typedef struct Persistent {
    MPI_Request request;
    Call call;
    struct Persistent *next;
} Persistent;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static Tally *tallies[BUCKETS];
static Persistent *persistents[BUCKETS];
static char *calls_folder, *payload_folder;
static int payload_file = -1;
static int is_iterating, has_iterated, has_graph;

static void fail(const char *action) {
    fprintf(stderr, "dsg-mpi: error: the audit cannot ");
    perror(action);
    PMPI_Abort(MPI_COMM_WORLD, 1);
}

static void *allocate(size_t size) {
    void *memory = calloc(1, size);
    if (!memory) fail("get memory");
    return memory;
}

static int open_own_file(const char *folder, const char *suffix) {
    char path[PATH_LENGTH];
    int rank;
    PMPI_Comm_rank(MPI_COMM_WORLD, &rank);
    snprintf(path, sizeof path, "%s/%d.%s", folder, rank, suffix);
    int file = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (file < 0) fail("create its file");
    return file;
}

/* Python calls this once, before MPI starts. `payloads` may be NULL. */
void dsg_record_into(const char *calls, const char *payloads) {
    calls_folder = strdup(calls);
    payload_folder = payloads ? strdup(payloads) : NULL;
}

/* Phases */

int MPI_Pcontrol(const int level, ...) {
    is_iterating = level == 1;
    has_iterated |= level == 1;
    has_graph |= level == 2;
    return MPI_SUCCESS;
}

static const char *phase(void) {
    if (is_iterating) return "iterations";
    if (has_iterated) return "reporting";
    return has_graph ? "set-up" : "start-up";
}

/* Describing a call */

/* Return the rank in MPI_COMM_WORLD of a member of `group`, and free the group. */
static int world_rank(MPI_Group group, int rank) {
    MPI_Group world;
    int size, translated = MPI_UNDEFINED;
    PMPI_Comm_group(MPI_COMM_WORLD, &world);
    PMPI_Group_size(group, &size);
    if (0 <= rank && rank < size) PMPI_Group_translate_ranks(group, 1, &rank, world, &translated);
    PMPI_Group_free(&world);
    PMPI_Group_free(&group);
    return translated == MPI_UNDEFINED ? NO_PEER : translated;
}

static int is_inter(MPI_Comm comm) {
    int inter;
    PMPI_Comm_test_inter(comm, &inter);
    return inter;
}

static int rank_in(MPI_Comm comm) {
    int rank;
    PMPI_Comm_rank(comm, &rank);
    return rank;
}

static int size_of(MPI_Comm comm) {
    int size;
    PMPI_Comm_size(comm, &size);
    return size;
}

/* Return the number of processes that a collective call sends to. */
static int receivers(MPI_Comm comm) {
    int size = size_of(comm);
    if (is_inter(comm)) PMPI_Comm_remote_size(comm, &size);
    return size;
}

/* Return the same for a neighbourhood collective. */
static int neighbours(MPI_Comm comm) {
    int topology, count = 0, unused;
    PMPI_Topo_test(comm, &topology);
    if (topology == MPI_CART) PMPI_Cartdim_get(comm, &count);
    if (topology == MPI_GRAPH) PMPI_Graph_neighbors_count(comm, rank_in(comm), &count);
    if (topology == MPI_DIST_GRAPH) PMPI_Dist_graph_neighbors_count(comm, &unused, &count, &unused);
    return topology == MPI_CART ? 2 * count : count;
}

static int is_root(MPI_Comm comm, int root) { return root == (is_inter(comm) ? MPI_ROOT : rank_in(comm)); }

/* In a collective call between two groups, the root's group sends nothing towards the root. */
static int sends_to_root(int root) { return root != MPI_ROOT && root != MPI_PROC_NULL; }

static Call on_object(const char *kind, const char *function, const char *name) {
    Call call = {.kind = kind, .function = function, .peer = NO_PEER};
    snprintf(call.communicator, sizeof call.communicator, "%s", *name ? name : "an unnamed communicator");
    for (char *letter = call.communicator; *letter; letter++)
        if (*letter < ' ' || *letter > '~') *letter = '?';
    return call;
}

static Call on_comm(const char *kind, const char *function, MPI_Comm comm) {
    char name[MPI_MAX_OBJECT_NAME] = "";
    int length;
    if (comm == MPI_COMM_NULL) return on_object(NULL, function, ""); /* MPI itself reports that error. */
    PMPI_Comm_get_name(comm, name, &length);
    return on_object(kind, function, name);
}

static Call collective(const char *function, MPI_Comm comm) {
    Call call = on_comm("collective", function, comm);
    if (call.kind && !is_inter(comm) && size_of(comm) == 1) call.kind = NULL;
    return call;
}

static Call towards(Call call, MPI_Group group, int rank) {
    call.peer = world_rank(group, rank);
    if (rank == MPI_PROC_NULL || call.peer == rank_in(MPI_COMM_WORLD)) call.kind = NULL;
    return call;
}

static Call point_to_point(const char *function, MPI_Comm comm, int rank) {
    MPI_Group group;
    Call call = on_comm("send", function, comm);
    if (!call.kind) return call;
    if (is_inter(comm)) PMPI_Comm_remote_group(comm, &group);
    else PMPI_Comm_group(comm, &group);
    return towards(call, group, rank);
}

static Call one_sided(const char *kind, const char *function, MPI_Win window, int rank) {
    MPI_Group group;
    if (window == MPI_WIN_NULL) return on_object(NULL, function, "");
    PMPI_Win_get_group(window, &group);
    return towards(on_object(kind, function, "a window"), group, rank);
}

static long long extent_of(MPI_Datatype type) {
    MPI_Count lower, extent = 0;
    if (type != MPI_DATATYPE_NULL) PMPI_Type_get_extent_x(type, &lower, &extent);
    return extent;
}

/* Add `count` items of `type` to the bytes of a call. */
static void count_items(Call *call, long long count, MPI_Datatype type) {
    MPI_Count size;
    if (count <= 0 || type == MPI_DATATYPE_NULL) return;
    PMPI_Type_size_x(type, &size);
    call->bytes += count * size;
}

/* Do the same for items that this process sends, and which lie `offset` bytes into `buffer`. */
static void put(Call *call, const void *buffer, long long offset, long long count, MPI_Datatype type) {
    MPI_Count lower, extent;
    if (count <= 0 || type == MPI_DATATYPE_NULL) return;
    count_items(call, count, type);
    PMPI_Type_get_true_extent_x(type, &lower, &extent);
    const char *start = (const char *)buffer + offset + lower, *end = start + (count - 1) * extent_of(type) + extent;
    if (!call->end || start < call->start) call->start = start;
    if (end > call->end) call->end = end;
}

/* Counting */

static size_t bucket_of(const void *key, size_t length) {
    size_t hash = 0;
    for (size_t i = 0; i < length; i++) hash = hash * 131 + ((const unsigned char *)key)[i];
    return hash % BUCKETS;
}

static void save_payload(const Call *call) {
    if (payload_file < 0) payload_file = open_own_file(payload_folder, "sent");
    for (const char *next = call->start; next < call->end;) {
        ssize_t written = write(payload_file, next, call->end - next);
        if (written <= 0) fail("save a payload");
        next += written;
    }
}

static int is_tally_of(const Tally *tally, const Call *call) {
    return tally->call.peer == call->peer && !strcmp(tally->phase, phase()) && !strcmp(tally->call.kind, call->kind) &&
           !strcmp(tally->call.function, call->function) && !strcmp(tally->call.communicator, call->communicator);
}

static void record(const Call *call) {
    if (!call->kind) return;
    pthread_mutex_lock(&lock);
    Tally **place = &tallies[bucket_of(&call->peer, sizeof call->peer)];
    while (*place && !is_tally_of(*place, call)) place = &(*place)->next;
    if (!*place) {
        *place = allocate(sizeof **place);
        **place = (Tally){.phase = phase(), .call = *call};
    }
    (*place)->count += 1;
    (*place)->bytes += call->bytes;
    if (payload_folder) save_payload(call);
    pthread_mutex_unlock(&lock);
}

/* Return the link that leads to a request's entry, or else to NULL. The caller holds the lock. */
static Persistent **find(MPI_Request request) {
    Persistent **place = &persistents[bucket_of(&request, sizeof request)];
    while (*place && (*place)->request != request) place = &(*place)->next;
    return place;
}

static int remember(int status, const MPI_Request *request, const Call *call) {
    if (status != MPI_SUCCESS) return status;
    pthread_mutex_lock(&lock);
    Persistent **place = find(*request);
    if (!*place) *place = allocate(sizeof **place);
    (*place)->request = *request;
    (*place)->call = *call;
    pthread_mutex_unlock(&lock);
    return status;
}

static void record_start(MPI_Request request) {
    pthread_mutex_lock(&lock);
    Persistent *found = *find(request);
    pthread_mutex_unlock(&lock);
    if (found) record(&found->call);
}

int MPI_Start(MPI_Request *request) {
    record_start(*request);
    return PMPI_Start(request);
}

int MPI_Startall(int count, MPI_Request requests[]) {
    for (int i = 0; i < count; i++) record_start(requests[i]);
    return PMPI_Startall(count, requests);
}

int MPI_Request_free(MPI_Request *request) {
    pthread_mutex_lock(&lock);
    Persistent **place = find(*request), *found = *place;
    if (found) *place = found->next;
    pthread_mutex_unlock(&lock);
    free(found);
    return PMPI_Request_free(request);
}

/* The file is written first, because a launcher may kill this rank as soon as another one has exited. */
int MPI_Finalize(void) {
    FILE *file = fdopen(open_own_file(calls_folder, "calls"), "w");
    if (!file) fail("create its file");
    for (int bucket = 0; bucket < BUCKETS; bucket++)
        for (Tally *tally = tallies[bucket]; tally; tally = tally->next)
            fprintf(file, "%s %s %s %d %lld %lld %s\n", tally->phase, tally->call.kind, tally->call.function,
                    tally->call.peer, tally->count, tally->bytes, tally->call.communicator);
    if (fputs("end\n", file) < 0 || fclose(file)) fail("write its file");
    return PMPI_Finalize();
}

#include "wrappers.h"
