/* CG or GMRES with hypre's BoomerAMG on a real matrix, whose nodes are shared evenly between the ranks.
 *
 * Arguments: FOLDER BLOCK STRENGTH AGGRESSIVE_LEVELS RTOL MOST_ITERATIONS GMRES AIR_DISTANCE. The folder holds the raw
 * arrays offsets, columns (int32), values and rhs (float64). Each rank writes its rows to x.RANK, and the first prints
 * the seconds of the set-up and of the solve, and the iterations. Reading and assembling the matrix are not timed.
 */
#include <HYPRE.h>
#include <HYPRE_krylov.h>
#include <HYPRE_parcsr_ls.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>

static void *contents(const char *folder, const char *name, long *size) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", folder, name);
    FILE *file = fopen(path, "rb");
    if (!file) MPI_Abort(MPI_COMM_WORLD, 1);
    fseek(file, 0, SEEK_END);
    *size = ftell(file);
    rewind(file);
    void *bytes = malloc(*size);
    if (fread(bytes, 1, *size, file) != (size_t)*size) MPI_Abort(MPI_COMM_WORLD, 1);
    fclose(file);
    return bytes;
}

static HYPRE_ParVector vector(HYPRE_IJVector *handle, int first, int count, int *rows, double *values) {
    HYPRE_ParVector result;
    HYPRE_IJVectorCreate(MPI_COMM_WORLD, first, first + count - 1, handle);
    HYPRE_IJVectorSetObjectType(*handle, HYPRE_PARCSR);
    HYPRE_IJVectorInitialize(*handle);
    HYPRE_IJVectorSetValues(*handle, count, rows, values);
    HYPRE_IJVectorAssemble(*handle);
    HYPRE_IJVectorGetObject(*handle, (void **)&result);
    return result;
}

static double now(void) {
    MPI_Barrier(MPI_COMM_WORLD);
    return MPI_Wtime();
}

/* Approximate ideal restriction, one-point interpolation, and sweeps over the fine points twice and then the coarse. */
static void use_air(HYPRE_Solver amg, int distance) {
    int **points = malloc(4 * sizeof(int *));
    for (int part = 0; part < 4; part++) points[part] = calloc(3, sizeof(int));
    points[2][0] = points[2][1] = -1;
    points[2][2] = 1;
    HYPRE_BoomerAMGSetRestriction(amg, distance);
    HYPRE_BoomerAMGSetStrongThresholdR(amg, 0.05);
    HYPRE_BoomerAMGSetInterpType(amg, 100);
    HYPRE_BoomerAMGSetRelaxType(amg, 3);
    HYPRE_BoomerAMGSetCycleNumSweeps(amg, 0, 1);
    HYPRE_BoomerAMGSetCycleNumSweeps(amg, 3, 2);
    HYPRE_BoomerAMGSetGridRelaxPoints(amg, points);
    HYPRE_BoomerAMGSetADropTol(amg, 1e-4);
    HYPRE_BoomerAMGSetADropType(amg, -1);
}

int main(int argc, char **argv) {
    int rank, ranks, iterations;
    long size;
    MPI_Init(&argc, &argv);
    HYPRE_Init();
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    int block = atoi(argv[2]);
    int *offsets = contents(argv[1], "offsets", &size), *columns = contents(argv[1], "columns", &size);
    double *values = contents(argv[1], "values", &size), *rhs = contents(argv[1], "rhs", &size);
    long nodes = size / sizeof(double) / block;
    int first = nodes * rank / ranks * block, count = nodes * (rank + 1) / ranks * block - first;
    int *rows = malloc(count * sizeof(int)), *lengths = malloc(count * sizeof(int));
    double *solution = calloc(count, sizeof(double));
    for (int i = 0; i < count; i++) {
        rows[i] = first + i;
        lengths[i] = offsets[first + i + 1] - offsets[first + i];
    }

    HYPRE_IJMatrix entries;
    HYPRE_ParCSRMatrix matrix;
    HYPRE_IJMatrixCreate(MPI_COMM_WORLD, first, first + count - 1, first, first + count - 1, &entries);
    HYPRE_IJMatrixSetObjectType(entries, HYPRE_PARCSR);
    HYPRE_IJMatrixSetRowSizes(entries, lengths);
    HYPRE_IJMatrixInitialize(entries);
    HYPRE_IJMatrixSetValues(entries, count, lengths, rows, columns + offsets[first], values + offsets[first]);
    HYPRE_IJMatrixAssemble(entries);
    HYPRE_IJMatrixGetObject(entries, (void **)&matrix);
    HYPRE_IJVector given, found;
    HYPRE_ParVector b = vector(&given, first, count, rows, rhs + first);
    HYPRE_ParVector x = vector(&found, first, count, rows, solution);

    HYPRE_Solver cg, gmres, amg;
    int is_gmres = atoi(argv[7]);
    HYPRE_BoomerAMGCreate(&amg);
    HYPRE_BoomerAMGSetMaxIter(amg, 1);
    HYPRE_BoomerAMGSetTol(amg, 0);
    HYPRE_BoomerAMGSetNumFunctions(amg, block);
    HYPRE_BoomerAMGSetStrongThreshold(amg, atof(argv[3]));
    HYPRE_BoomerAMGSetAggNumLevels(amg, atoi(argv[4]));
    if (atoi(argv[8])) use_air(amg, atoi(argv[8]));
    HYPRE_ParCSRGMRESCreate(MPI_COMM_WORLD, &gmres);
    HYPRE_GMRESSetKDim(gmres, 30);
    HYPRE_GMRESSetTol(gmres, atof(argv[5]));
    HYPRE_GMRESSetMaxIter(gmres, atoi(argv[6]));
    HYPRE_ParCSRGMRESSetPrecond(gmres, HYPRE_BoomerAMGSolve, HYPRE_BoomerAMGSetup, amg);
    HYPRE_ParCSRPCGCreate(MPI_COMM_WORLD, &cg);
    HYPRE_PCGSetTwoNorm(cg, 1);
    HYPRE_PCGSetTol(cg, atof(argv[5]));
    HYPRE_PCGSetMaxIter(cg, atoi(argv[6]));
    HYPRE_ParCSRPCGSetPrecond(cg, HYPRE_BoomerAMGSolve, HYPRE_BoomerAMGSetup, amg);

    double start = now();
    is_gmres ? HYPRE_ParCSRGMRESSetup(gmres, matrix, b, x) : HYPRE_ParCSRPCGSetup(cg, matrix, b, x);
    double ready = now();
    is_gmres ? HYPRE_ParCSRGMRESSolve(gmres, matrix, b, x) : HYPRE_ParCSRPCGSolve(cg, matrix, b, x);
    double done = now();
    is_gmres ? HYPRE_GMRESGetNumIterations(gmres, &iterations) : HYPRE_PCGGetNumIterations(cg, &iterations);
    if (!rank) printf("%.6f %.6f %d\n", ready - start, done - ready, iterations);

    char path[4096];
    HYPRE_IJVectorGetValues(found, count, rows, solution);
    snprintf(path, sizeof path, "%s/x.%d", argv[1], rank);
    FILE *file = fopen(path, "wb");
    if (!file || fwrite(solution, sizeof(double), count, file) != (size_t)count || fclose(file))
        MPI_Abort(MPI_COMM_WORLD, 1);
    HYPRE_Finalize();
    return MPI_Finalize();
}
