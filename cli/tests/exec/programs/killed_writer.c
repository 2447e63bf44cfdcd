/* A child changes the directory without pause, and is killed again and again, often inside a call. */
#include "common.h"

static char bytes[3 << 19];

static void churn(void) {
    for (long turn = 0;; turn++) {
        int fd = open("new", O_WRONLY | O_CREAT | O_TRUNC, 0644);
        memset(bytes, turn + 1, sizeof bytes);
        if (write(fd, bytes, turn % 16 == 3 ? sizeof bytes : 100) < 0) _exit(1);
        fchmod(fd, 0600 + turn % 2 * 040), close(fd), rename("new", "old");
        mkdir("dir", 0755), link("old", "dir/link"), unlink("dir/link"), rmdir("dir");
    }
}

static void run(void) {
    for (int turn = 0; turn < 60; turn++) {
        pid_t child = fork();
        if (child == 0) churn();
        usleep(200 + 37 * turn);
        require(kill(child, turn % 2 ? SIGKILL : SIGTERM) == 0 && waitpid(child, NULL, 0) == child);
    }
    acknowledge();
}

static void check(void) {}
