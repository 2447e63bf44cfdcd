/* A counter that is served on $WRECKON_PORT. `run VARIANT` is the server, which forks a worker in a
   session of its own and makes shared memory of both kinds. `check add` and `check get` are clients. */
#include "common.h"
#include <arpa/inet.h>
#include <sys/shm.h>

static struct sockaddr_in address(void) {
    return (struct sockaddr_in){AF_INET, htons(atoi(getenv("WRECKON_PORT"))), {htonl(INADDR_LOOPBACK)}};
}

/* Lists what the test expects to be gone afterwards. */
static void leave_things_behind(void) {
    char name[64], path[4200];
    sprintf(name, "/wreckon-test-%d", getpid());
    require(shm_open(name, O_CREAT | O_RDWR, 0600) >= 0);
    int segment = shmget(IPC_PRIVATE, 4096, 0600), worker = fork();
    if (worker == 0) setsid(), clearenv(), chdir("/"), pause();
    sprintf(path, "%s/left", getenv("WRECKON_ORIGIN"));
    dprintf(open(path, O_WRONLY | O_CREAT | O_APPEND, 0644), "/dev/shm%s %d %d\n", name, segment, worker);
}

static void shut_down(int signal) { unlink("lock"), _exit(0); }

static void run(void) {
    struct sockaddr_in own = address();
    int listener = socket(AF_INET, SOCK_STREAM, 0), fd = open("counter", O_RDWR);
    printf("starting at %ld\n", number_at("counter", 0)), fflush(stdout);
    require(!is("locking") || open("lock", O_CREAT | O_EXCL, 0644) >= 0);
    signal(SIGTERM, shut_down);
    if (is("untidy")) leave_things_behind();
    if (is("daemon") && fork() != 0) exit(0);
    require(bind(listener, (struct sockaddr *)&own, sizeof own) == 0 && listen(listener, 8) == 0);
    for (char request;;) {
        int client = accept(listener, NULL, NULL);
        if (read(client, &request, 1) == 1) {
            if (request == 'a') put_number(fd, 0, number_at("counter", 0) + 1);
            if (is("fixed")) require(fsync(fd) == 0);
            dprintf(client, "%ld\n", number_at("counter", 0));
        }
        close(client);
    }
}

static void check(void) {
    struct sockaddr_in server = address();
    char answer[32] = "";
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    require(connect(fd, (struct sockaddr *)&server, sizeof server) == 0);
    require(write(fd, variant, 1) == 1 && read(fd, answer, sizeof answer - 1) > 0);
    fputs(answer, stdout);
}
