/* A server and its client: `server serve|ask tcp|unix`. It stops by itself after a minute.
 *
 * The server burns 30 ms of CPU time in a child for each request. The client burns 100 ms. */
#include <netinet/in.h>
#include <stdio.h>
#include <string.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static void burn(int millis) {
    while (clock() < millis * (CLOCKS_PER_SEC / 1000)) {}
}

int main(int count, char **words) {
    if (count != 3) return 2;
    alarm(60);
    union {
        struct sockaddr any;
        struct sockaddr_in tcp;
        struct sockaddr_un local;
    } address = {.local = {AF_UNIX, "socket"}};
    socklen_t size = sizeof address.local;
    if (!strcmp(words[2], "tcp")) {
        address.tcp = (struct sockaddr_in){AF_INET, 0, {htonl(INADDR_LOOPBACK)}, {0}};
        size = sizeof address.tcp;
    }
    int end = socket(address.any.sa_family, SOCK_STREAM, 0);
    char byte;
    if (!strcmp(words[1], "ask")) {
        FILE *file = fopen("address", "r");
        if (!file || !fread(&address, size, 1, file) || connect(end, &address.any, size)) return 1;
        burn(100);
        return read(end, &byte, 1) != 1;
    }
    unlink("socket");
    FILE *file = fopen("address", "w");
    if (bind(end, &address.any, size) || getsockname(end, &address.any, &size)) return 1;
    fwrite(&address, sizeof address, 1, file);
    fclose(file);
    /* A socket that is bound is not yet ready. */
    usleep(50000);
    listen(end, 1);
    for (int client; (client = accept(end, NULL, NULL)) >= 0; close(client)) {
        if (!fork()) burn(30), _exit(0);
        wait(NULL);
        if (write(client, "!", 1) != 1) break;
    }
    return 1;
}
