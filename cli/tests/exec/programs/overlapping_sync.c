/* A second thread, or process, writes a moment after the first has begun to sync. The broken variant
   takes that write to be covered if it was done by the time that the sync returned. */
#include "common.h"

static int fd;
static struct { atomic_int begun, written; } *shared;

static void *write_late(void *nothing) {
    while (!shared->begun) usleep(200);
    usleep(1500);
    put_number(fd, 8192, 2);
    shared->written = 1;
    return nothing;
}

static void run(void) {
    pthread_t thread;
    fd = open("f", O_RDWR);
    shared = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    void *mapping = mmap(NULL, 12288, PROT_READ, MAP_SHARED, fd, 0);
    if (!is("process")) pthread_create(&thread, NULL, write_late, NULL);
    else if (fork() == 0) _exit(write_late(NULL) != NULL);
    /* On a busy machine the writer may miss a sync, so there are several. */
    do {
        put_number(fd, 0, 1);
        shared->begun = 1;
        require((is("msync") ? msync(mapping, 12288, MS_SYNC) : is("syncfs") ? syncfs(fd) : fdatasync(fd)) == 0);
    } while (!shared->written);
    if (is("fixed")) require(fdatasync(fd) == 0);
    acknowledge();
    wait(NULL);
}

static void check(void) { require(!acknowledged() || number_at("f", 8192) == 2); }
