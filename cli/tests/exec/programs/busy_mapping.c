/* A thread counts in the first and the last page of a mapping, in that order, while another makes
   calls. No kill can leave the last ahead of the first, or the first more than one ahead. */
#include "common.h"

static atomic_int done;
static long len(void) { return is("large") ? 1 << 20 : 1 << 16; }

static void *count(void *base) {
    volatile long *first = base, *last = base + len() - 8;
    for (long number = 1; !done; number++) *first = number, *last = number;
    return NULL;
}

static void run(void) {
    pthread_t thread;
    int fd = open("f", O_RDWR), other = open("other", O_WRONLY | O_CREAT, 0644);
    require(ftruncate(fd, len()) == 0);
    pthread_create(&thread, NULL, count, mmap(NULL, len(), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0));
    for (long number = 1; number <= 40; number++) usleep(500), put_number(other, 0, number);
    done = 1;
    pthread_join(thread, NULL);
    acknowledge();
}

static void check(void) {
    long lead = number_at("f", 0) - number_at("f", len() - 8);
    require(lead == 0 || lead == 1);
}
