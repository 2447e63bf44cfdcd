/* What the test programs share. Each is run as `PROGRAM run VARIANT` or `PROGRAM check VARIANT`. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define require(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "%s:%d: %s (%m)\n", __FILE__, __LINE__, #condition), exit(1)))

static const char *variant = "";
static void run(void), check(void);

static inline int is(const char *word) { return strstr(variant, word) != NULL; }

static inline void acknowledge(void) { require(write(STDOUT_FILENO, "+\n", 2) == 2); }

/* How many lines were printed before the crash. */
static inline long acknowledged(void) {
    struct stat status;
    require(stat(getenv("WRECKON_ACKED"), &status) == 0);
    return status.st_size / 2;
}

/* The number at an offset of a file, or 0 if there is none. */
static inline long number_at(const char *path, off_t offset) {
    long number = 0;
    int fd = open(path, O_RDONLY);
    if (pread(fd, &number, sizeof number, offset) != sizeof number) number = 0;
    close(fd);
    return number;
}

static inline void put_number(int fd, off_t offset, long number) {
    require(pwrite(fd, &number, sizeof number, offset) == sizeof number);
}

int main(int count, char **arguments) {
    require(count >= 2);
    if (count > 2) variant = arguments[2];
    strcmp(arguments[1], "run") == 0 ? run() : check();
    return 0;
}
