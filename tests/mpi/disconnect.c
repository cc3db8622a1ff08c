/* Disconnects with requests pending. MPI_Comm_disconnect is to wait for them. */
#include <mpi.h>
#include <stdio.h>

static char in[1 << 20], out[1 << 20];

int main(int argc, char **argv) {
    int rank;
    MPI_Comm inter;
    MPI_Request requests[2];
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Intercomm_create(MPI_COMM_SELF, 0, MPI_COMM_WORLD, 1 - rank, 0, &inter);
    MPI_Irecv(in, sizeof in, MPI_CHAR, 0, 0, inter, &requests[0]);
    MPI_Isend(out, sizeof out, MPI_CHAR, 0, 0, inter, &requests[1]);
    MPI_Request_free(&requests[0]);
    MPI_Request_free(&requests[1]);
    puts("disconnecting");
    fflush(stdout);
    MPI_Comm_disconnect(&inter);
    return MPI_Finalize();
}
