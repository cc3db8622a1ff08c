/* Rank 1 of the interoperation test: plain MPI, with no knowledge of the guard. */

#include <mpi.h>
#include <stdint.h>
#include <stdio.h>

enum { LEN = 1 << 20, GO = 30000 };
static double values[LEN];

int main(int argc, char **argv) {
    uint8_t go;
    int32_t sum = 2;
    int provided;
    MPI_Request request;

    MPI_Init_thread(&argc, &argv, MPI_THREAD_MULTIPLE, &provided);
    MPI_Recv(&go, 1, MPI_UINT8_T, 0, GO, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
    MPI_Recv(values, LEN, MPI_DOUBLE, 0, 1, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
    for (int i = 0; i < LEN; i++) {
        values[i] *= 2;
    }
    MPI_Send(values, LEN, MPI_DOUBLE, 0, 2, MPI_COMM_WORLD);
    MPI_Iallreduce(MPI_IN_PLACE, &sum, 1, MPI_INT32_T, MPI_SUM, MPI_COMM_WORLD, &request);
    MPI_Wait(&request, MPI_STATUS_IGNORE);
    printf("C has %d\n", sum);
    return MPI_Finalize();
}
