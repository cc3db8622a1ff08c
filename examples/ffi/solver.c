/* A C library that keeps a pointer to its caller's buffer and writes from its own thread.
 * It knows nothing about MPI or the guard. */

#include <pthread.h>
#include <stddef.h>
#include <string.h>

static unsigned char *field;
static size_t field_len;
static pthread_t worker;

void solver_attach(unsigned char *buffer, size_t len) {
    field = buffer;
    field_len = len;
}

static void *solver_overwrite(void *value) {
    memset(field, (int)(size_t)value, field_len);
    return NULL;
}

int solver_start(unsigned char value) {
    return pthread_create(&worker, NULL, solver_overwrite, (void *)(size_t)value);
}

int solver_join(void) {
    return pthread_join(worker, NULL);
}
