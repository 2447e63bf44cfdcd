/* Commits through a mapping that is too large to be compared whole. Each fills a slot, and then
   counts it in the first page. The broken variant does not sync the slot. */
#include "common.h"

enum { LEN = 64 << 20, COMMITS = 5, STRIDE = LEN / 8, ACCESS = PROT_READ | PROT_WRITE };

static void commit(char *base, long number) {
    *(long *)(base + number * STRIDE) = number;
    if (is("fixed")) require(msync(base + number * STRIDE, 1, MS_SYNC) == 0);
    *(long *)base = number;
    require(msync(base, 1, MS_SYNC) == 0);
    acknowledge();
}

static void run(void) {
    int fd = open("f", O_RDWR);
    require(ftruncate(fd, LEN) == 0 && fsync(fd) == 0);
    char *base = mmap(NULL, is("mremap") ? STRIDE : LEN, is("mprotect") ? PROT_READ : ACCESS, MAP_SHARED, fd, 0);
    if (is("mprotect")) require(mprotect(base, LEN, ACCESS) == 0);
    for (long number = 1; number <= COMMITS; number++) {
        if (is("mremap")) base = mremap(base, number * STRIDE, (number + 1) * STRIDE, MREMAP_MAYMOVE);
        if (is("munmap")) munmap(base, LEN), base = mmap(NULL, LEN, ACCESS, MAP_SHARED, fd, 0);
        require(base != MAP_FAILED);
        if (!is("fork")) commit(base, number);
        else if (fork() == 0) commit(base, number), base[4096 + number] = 1, raise(SIGKILL);
        wait(NULL);
    }
}

static void check(void) {
    long count = number_at("f", 0);
    require(count >= acknowledged());
    for (long number = 1; number <= count; number++) require(number_at("f", number * STRIDE) == number);
}
