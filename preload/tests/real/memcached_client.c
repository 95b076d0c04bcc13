/* memcached_client PORT BATCHES [CLIENTS]: loopback connections store, read back and increment a shared
 * counter. Checks every answer. Given CLIENTS, it prints a batch's 99th percentile. */
#include <arpa/inet.h>
#include <err.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { MOST_CLIENTS = 512, KEYS = 32, BUFFER = 8192 };
static int port, batches;

static double milliseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e3 + now.tv_nsec / 1e6;
}

static int by_size(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static int dial(void) {
    struct sockaddr_in to = {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    if (fd < 0 || connect(fd, (struct sockaddr *)&to, sizeof to)) err(1, "connect");
    return fd;
}

static void exchange(int fd, const char *request, const char *expected) {
    char answer[BUFFER] = "";
    ssize_t sent = strlen(request), wanted = strlen(expected);
    if (send(fd, request, sent, 0) != sent) err(1, "send");
    if (recv(fd, answer, wanted, MSG_WAITALL) != wanted || strcmp(answer, expected))
        errx(1, "expected %s but got %s", expected, answer);
}

static void *client(void *times) {
    int fd = dial();
    for (int batch = 0; batch < batches; batch++) {
        char request[BUFFER], expected[BUFFER], *r = request, *e = expected;
        for (int key = 0; key < KEYS; key++) {
            r += sprintf(r, "set k%d-%d 0 0 10 noreply\r\n%010d\r\n", fd, key, batch);
            e += sprintf(e, "VALUE k%d-%d 0 10\r\n%010d\r\n", fd, key, batch);
        }
        r += sprintf(r, "incr total 1 noreply\r\nget");
        for (int key = 0; key < KEYS; key++) r += sprintf(r, " k%d-%d", fd, key);
        strcpy(r, "\r\n");
        strcpy(e, "END\r\n");
        double began = milliseconds();
        exchange(fd, request, expected);
        ((double *)times)[batch] = milliseconds() - began;
    }
    return NULL;
}

int main(int argc, char **argv) {
    int clients = argc == 4 ? atoi(argv[3]) : 8;
    if (argc < 3 || argc > 4 || clients < 1 || clients > MOST_CLIENTS || atoi(argv[2]) < 1)
        errx(2, "usage: memcached_client PORT BATCHES [CLIENTS, up to %d]", MOST_CLIENTS);
    port = atoi(argv[1]);
    batches = atoi(argv[2]);
    int fd = dial();
    exchange(fd, "set total 0 0 1\r\n0\r\n", "STORED\r\n");

    size_t count = (size_t)clients * batches;
    double *times = calloc(count, sizeof *times);
    if (!times) err(1, "calloc");
    pthread_t threads[MOST_CLIENTS];
    for (int i = 0; i < clients; i++)
        if (pthread_create(&threads[i], NULL, client, times + (size_t)i * batches)) errx(1, "cannot start a thread");
    for (int i = 0; i < clients; i++) pthread_join(threads[i], NULL);

    char total[32];
    sprintf(total, "%zu\r\n", count);
    exchange(fd, "incr total 0\r\n", total);
    qsort(times, count, sizeof *times, by_size);
    if (argc == 4) printf("99th percentile: %.3f\n", times[count * 99 / 100]);
}
