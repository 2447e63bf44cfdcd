/* Makes random calls of every kind that is followed, from two threads in each of two processes. The
   variant is the seed. Most calls fail or collide, which is part of the test. */
#include "common.h"
#include <linux/openat2.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <sys/un.h>
#include <utime.h>

enum { CALLS = 400, FILES = 4, SPAN = 20000, MAPPED = 256 << 10, KINDS = 56 };

static const char *NAMES[] = {"a", "b", "c", "d", "e", "d/a", "d/b", "d/d", "e/a", "d/../b", "./c", "d/d/a"};
static int shared, root;
static __thread int files[FILES];
static char *mapping;
static __thread unsigned seed;

static long below(long bound) { return rand_r(&seed) % bound; }
static const char *name(void) { return NAMES[below(sizeof NAMES / sizeof *NAMES)]; }
static int file(void) { return files[below(FILES)]; }
static mode_t mode(void) { return 0700 | below(0100); }
static uid_t owner(void) { return geteuid() == 0 && below(2) ? 1000 + below(3) : -1; }

/* Puts a new descriptor in the place of an old one, unless it could block. */
static void keep(int fd) {
    struct stat status;
    if (fstat(fd, &status) == 0 && !S_ISFIFO(status.st_mode)) dup2(fd, file());
    close(fd);
}

static int flags(void) {
    int chosen = (below(4) ? O_RDWR : O_WRONLY) | O_NONBLOCK, extra[] = {O_TRUNC, O_APPEND, O_DSYNC, O_EXCL};
    for (int index = 0; index < 4; index++) chosen |= below(5) ? 0 : extra[index];
    return chosen | (below(4) ? O_CREAT : 0);
}

static void call(void) {
    char bytes[9000], path[4200];
    long len = 1 + below(below(3) ? 60 : sizeof bytes);
    loff_t at = below(SPAN), from = below(SPAN);
    struct iovec parts[] = {{bytes, len / 3}, {bytes, 0}, {bytes + len / 3, len - len / 3}};
    struct timespec times[] = {{0, UTIME_OMIT}, {below(1 << 30), below(1000000000)}};
    struct timeval rough[] = {{1, 0}, {below(1 << 30), 5}};
    struct sockaddr_un address = {AF_UNIX};
    int ends[2];
    for (long index = 0; index < len; index++) bytes[index] = below(256);
    switch (below(KINDS)) {
    case 0: case 1: keep(syscall(SYS_open, name(), flags(), mode())); break;
    case 2: case 3: keep(openat(root, name(), flags(), mode())); break;
    case 4: keep(syscall(SYS_creat, "made-by-creat", mode())); break;
    case 5:
        sprintf(path, "/../%s", name());
        keep(syscall(SYS_openat2, root, path, &(struct open_how){O_RDWR | O_CREAT, mode(), RESOLVE_IN_ROOT}, 24));
        break;
    case 6: keep(open(".", O_TMPFILE | O_RDWR, mode())); break;
    case 7: write(file(), bytes, len); break;
    case 8: pwrite(file(), bytes, len, at); break;
    case 9: writev(file(), parts, 3); break;
    case 10: pwritev(file(), parts, 3, at); break;
    case 11: pwritev2(file(), parts, 3, below(2) ? at : -1, below(2) ? RWF_APPEND : RWF_DSYNC); break;
    case 12: copy_file_range(file(), &from, file(), &at, len, 0); break;
    case 13: sendfile(file(), file(), &from, len); break;
    case 14:
        pipe(ends), write(ends[1], bytes, len), splice(ends[0], NULL, file(), &at, len, 0);
        close(ends[0]), close(ends[1]);
        break;
    case 15: truncate(name(), at); break;
    case 16: ftruncate(file(), at); break;
    case 17: fallocate(file(), below(2) * FALLOC_FL_KEEP_SIZE, at, len); break;
    case 18: fallocate(file(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, at, len); break;
    case 19: fallocate(file(), FALLOC_FL_ZERO_RANGE | below(2) * FALLOC_FL_KEEP_SIZE, at, len); break;
    case 20: syscall(SYS_rename, name(), name()); break;
    case 21: syscall(SYS_renameat, root, name(), AT_FDCWD, name()); break;
    case 22: renameat2(root, name(), root, name(), RENAME_NOREPLACE); break;
    case 23: syscall(SYS_link, name(), name()); break;
    case 24: linkat(root, name(), root, name(), below(2) * AT_SYMLINK_FOLLOW); break;
    case 25: sprintf(path, "/proc/self/fd/%d", file()), linkat(root, path, root, name(), AT_SYMLINK_FOLLOW); break;
    /* No link may lead out of the directory, wherever it is moved to. */
    case 26: syscall(SYS_symlink, NAMES[below(8)], name()); break;
    case 27: getcwd(path, 4096), strcat(strcat(path, "/"), NAMES[below(8)]), symlinkat(path, root, name()); break;
    case 28: case 29: syscall(SYS_unlink, name()); break;
    case 30: case 31: unlinkat(root, name(), below(3) ? 0 : AT_REMOVEDIR); break;
    case 32: syscall(SYS_rmdir, name()); break;
    case 33: syscall(SYS_mkdir, below(2) ? "d" : "d/d/", mode()); break;
    case 34: mkdirat(root, name(), mode()); break;
    case 35: syscall(SYS_mknod, name(), (below(2) ? S_IFIFO : S_IFREG) | mode(), 0); break;
    case 36: mknodat(root, name(), S_IFSOCK | mode(), 0); break;
    case 37:
        strcpy(address.sun_path, name()), ends[0] = socket(AF_UNIX, SOCK_STREAM, 0);
        bind(ends[0], (struct sockaddr *)&address, sizeof address), close(ends[0]);
        break;
    case 38: below(2) ? syscall(SYS_chmod, below(4) ? name() : ".", mode()) : fchmod(file(), mode()); break;
    case 39: fchmodat(root, name(), mode(), below(2) * AT_SYMLINK_NOFOLLOW); break;
    case 40: syscall(below(2) ? SYS_chown : SYS_lchown, name(), owner(), owner()); break;
    case 41: below(2) ? fchown(file(), owner(), owner()) : fchownat(file(), "", owner(), -1, AT_EMPTY_PATH); break;
    case 42: below(2) ? futimens(file(), times) : utimensat(root, name(), times, AT_SYMLINK_NOFOLLOW); break;
    case 43: below(2) ? syscall(SYS_utimes, name(), rough) : syscall(SYS_futimesat, root, name(), rough); break;
    case 44: syscall(SYS_utime, name(), &(struct utimbuf){1, below(1 << 30)}); break;
    case 45: below(2) ? fsync(file()) : fdatasync(file()); break;
    case 46: below(2) ? fsync(root) : syncfs(root); break;
    case 47: sync_file_range(file(), at, len, SYNC_FILE_RANGE_WRITE); break;
    case 48: lseek(file(), at, SEEK_SET); break;
    case 49: case 50: memcpy(mapping + below(MAPPED - len), bytes, len); break;
    case 51: msync(mapping + below(MAPPED / 4096) * 4096, 1, MS_SYNC); break;
    case 52: write(shared, bytes, len); break;
    case 53: lseek(shared, at, SEEK_SET); break;
    default: pwrite(file(), bytes, len, at);
    }
}

static void *work(void *own_seed) {
    seed = atoi(variant) * 4 + (long)own_seed;
    for (int index = 0; index < FILES; index++) files[index] = open(index ? "first" : "second", O_RDWR | O_CREAT, 0644);
    for (int turn = 0; turn < CALLS; turn++) call();
    return NULL;
}

static void run(void) {
    pthread_t thread;
    int mapped = open("mapped", O_RDWR | O_CREAT, 0644);
    require(ftruncate(mapped, MAPPED) == 0);
    mapping = mmap(NULL, MAPPED, PROT_READ | PROT_WRITE, MAP_SHARED, mapped, 0);
    root = open(".", O_RDONLY);
    shared = open("c", O_RDWR | O_CREAT, 0644);
    long is_child = fork() == 0;
    pthread_create(&thread, NULL, work, (void *)(2 * is_child));
    work((void *)(2 * is_child + 1));
    pthread_join(thread, NULL);
    if (!is_child) wait(NULL), require(futimens(mapped, NULL) == 0);
}

static void check(void) {}
